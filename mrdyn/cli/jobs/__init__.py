"""One module for each `method=`, with `check(config)` for its settings and `open_job(config, device)`."""
