"""What `check` looks at: a log, a calibration file, or the back end."""
