"""The papers' sufficient conditions. docs/conditions.md says why each implies its conclusion."""
