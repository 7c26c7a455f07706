"""Reading format 1, a pickle of the classes of release 0.1.0 and of pandas' internals."""
