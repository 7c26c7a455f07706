"""From the user's long-format frame to transitions, past and future."""
