"""From a config and a user's files to a report. The command line and the config keys are public; this code is not."""
