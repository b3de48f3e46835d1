"""Training scripts to copy from. Each takes a TOML file from configs/."""
