"""Block search and pose fits, which the error estimate and the registrations share."""
