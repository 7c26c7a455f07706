"""From the user's frame to the rows that a model is fitted on."""
