"""The classroom server (`dsg room`), which runs one leader per player, with its monitor and debrief."""
