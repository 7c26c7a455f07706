"""From the user's frame or arrays to the record of a selection model."""
