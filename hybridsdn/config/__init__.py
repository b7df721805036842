"""The configuration's schema. docs/configuration.md describes each key."""
