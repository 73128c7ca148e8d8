"""Weight matrices from polygons, points and other libraries' objects."""
