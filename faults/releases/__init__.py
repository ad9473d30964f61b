"""A released build beside the present one."""
