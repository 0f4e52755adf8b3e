"""Reading one formula and comparing it with the derived one."""
