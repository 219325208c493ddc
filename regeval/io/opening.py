"""The name under which `field_sets` imports this."""

from regeval.io.images import names_and_items as names_and_items
