"""Pictures of designs. They need matplotlib, which is imported on first use."""
