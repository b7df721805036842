"""The operator's orders, and read-only views of the controller for the API."""
