"""The `dmft` command. Modules here import only click until a command runs."""
