"""What the commands share: flags, flag files and error reporting."""
