"""What the three model families share. Private: import from `twopart`, `selection` or `counts`."""
