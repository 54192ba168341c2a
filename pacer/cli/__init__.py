"""The commands for a store and a service."""
