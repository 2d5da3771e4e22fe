"""Every module here adds the commands in its `VERBS` to the program."""
