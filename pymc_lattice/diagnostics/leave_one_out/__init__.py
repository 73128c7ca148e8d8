"""Leave-one-out, with each area's own effects integrated out."""
