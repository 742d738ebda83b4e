"""Getting tags out of a historian, by export files or PI Web API, and into the store."""
