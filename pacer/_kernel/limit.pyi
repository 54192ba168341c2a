"""A limit on return, for the other compiled modules. It has nothing to call from Python."""
