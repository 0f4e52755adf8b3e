"""The theory against simulation: survey the phases, draw cases, simulate them, and judge."""
