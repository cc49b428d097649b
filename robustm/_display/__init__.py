"""What people see. Everything here takes builtins, arrays and plain tables."""
