"""The field's standard problems, at the sizes that its papers use."""
