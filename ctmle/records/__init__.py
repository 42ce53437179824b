"""From a study's own files to the table of subjects and periods that ``ctmleLong`` reads."""
