"""The reference page and the editors' JSON Schema, both written from the tables' own fields."""
