"""Changes to an account, for the other compiled modules. It has nothing to call from Python."""
