"""The theory against simulation: map the phases, draw cases, simulate them, and judge."""
