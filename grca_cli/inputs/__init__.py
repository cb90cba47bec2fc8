"""Turn what a user gives into a Scene and a Library, before any long computation."""
