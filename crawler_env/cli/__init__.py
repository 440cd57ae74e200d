"""The `crawler` command. Heavy imports wait inside the commands, so help is quick."""
