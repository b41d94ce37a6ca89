"""Internal: gpurw behind the interfaces of other libraries."""
