"""Internal: files, text and other libraries' objects into circuits and diagrams. Only this layer imports those libraries."""
