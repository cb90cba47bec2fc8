import pytest

from grca_cli.errors import InputError
from grca_cli.formats.config import read_config


def read(folder, text, encoding="utf-8"):
    (folder / "run.yaml").write_bytes(text.encode(encoding))
    return read_config(folder / "run.yaml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_values_are_converted_by_their_setting_and_not_by_yaml(tmp_path, encoding):
    text = """version: 1
simulate: &shared {noise_variance: 3e-4, seed: 010}
unmix:
  <<: *shared
  scale: 1.0e4
  material: [NO, "a, b"]
  endmembers: lib/a.csv
  mask: /maps/mask.tif
  keep-wavelengths: [[400, 1340], 1460-1790]
  bad_bands: []
  overwrite: yes
  window:
detect:
"""
    assert read(tmp_path, text.replace("\n", "\r\n"), encoding) == {
        "simulate": {"noise_variance": 3e-4, "seed": 10},
        "unmix": {
            "noise_variance": 3e-4,
            "seed": 10,
            "scale": 1e4,
            "material": ("NO", "a, b"),
            "endmembers": (tmp_path / "lib/a.csv",),
            "mask": tmp_path / "/maps/mask.tif",
            "keep_wavelengths": ((400, 1340), (1460, 1790)),
            "overwrite": True,
        },
        "detect": {},
    }


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "Add the line 'version: 1'"),
        ("unmix: {seed: 1}", "Add the line 'version: 1'"),
        ("version: 2\nlater: {}", "Upgrade grca"),
        ("version: 1\nunmx: {}", "nearest is 'unmix'"),
        ("version: 1\niterations: 5", "Indent it under 'unmix:'"),
        ("version: 1\nunmix: {iteration: 5}", "nearest is 'iterations'"),
        ("version: 1\nunmix:\n  seed: 1\n  seed: 2", "line 4: 'seed' is repeated"),
        ("version: 1\nunmix: {seed: many}", "line 2: unmix.seed cannot be 'many'"),
        ("version: 1\nunmix: {seed: {a: 1}}", "one value or a plain list"),
        ("version: 1\nunmix: {etas: &loop [*loop]}", "one value or a plain list"),
        ("version: 1\nunmix: [", "not valid YAML"),
        ("version: 1\n---\nversion: 1", "second document"),
        ("version: 1\nunmix: " + "[" * 5000, "nests deeper"),
        ("version: &a 1\nunmix: [" + "*a," * 200 + "]", "aliases"),
        ("#" * 200_000, "at most"),
    ],
    ids=lambda text: text[:30],
)
def test_faulty_configs_are_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


def test_tabs_and_no_break_spaces_indent(tmp_path):
    assert read(tmp_path, "version: 1\nunmix:\n\tseed:\u00a03\n") == {"unmix": {"seed": 3}}
