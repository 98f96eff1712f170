"""From files to files: what each command does, as a public call."""
