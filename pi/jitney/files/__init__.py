"""What users keep on disk: settings, maps and logs."""
