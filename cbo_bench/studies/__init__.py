"""Studies: tasks × optimizers × seeds. The TOML files here are the built-in ones."""
