"""From a command line to plain job configs, through Hydra."""
