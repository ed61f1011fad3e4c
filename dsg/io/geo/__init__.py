"""Geographic input: file formats, coordinate systems, row positions and the geometry of sites."""
