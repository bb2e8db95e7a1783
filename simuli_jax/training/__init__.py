"""From a log to a scene."""
