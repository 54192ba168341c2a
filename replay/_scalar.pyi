"""The scalar auction loop, for `replay._engine`. It has nothing to call from Python."""
