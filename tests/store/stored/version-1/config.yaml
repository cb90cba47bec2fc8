version: 1
unmix: {endmembers: library.csv, iterations: 300, tile_size: 8}
