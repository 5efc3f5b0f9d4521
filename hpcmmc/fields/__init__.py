"""Random fields: their Karhunen-Loève modes, and their values on a mesh."""
