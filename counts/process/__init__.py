"""The entry and exit process at given rates: its shocks, moments, draws and distributions."""
