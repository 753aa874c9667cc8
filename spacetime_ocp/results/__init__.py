"""What a solve returns: fields, the report, plots, the export for ParaView, and saving and loading."""
