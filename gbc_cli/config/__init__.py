"""The YAML config: its schema, units, loader and commented template."""
