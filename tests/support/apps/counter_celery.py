"""The counter as a Celery task."""

from support.apps import counter
from support.apps.file_broker import celery_in

app = celery_in(".")
app.task(name="visit")(counter.visit)
