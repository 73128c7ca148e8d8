"""Tables and statistics of draws and of values on a map. They need no model."""
