"""The counter, in each of the ways that FastAPI runs code."""

import asyncio
from typing import Annotated

from fastapi import Depends, FastAPI

from minilsm import Transaction

from support.apps import counter

app = FastAPI()


@app.get("/async")
async def on_the_event_loop():
    return counter.visit()


@app.get("/def")
def on_a_thread():
    return counter.visit()


def transaction():
    # FastAPI may use three different threads to enter this, to use it and to leave it.
    with counter.db.transaction() as tx:
        yield tx


@app.get("/dependency")
def through_a_dependency(tx: Annotated[Transaction, Depends(transaction)]):
    return counter.answer(counter.increment(tx))


one_at_a_time = asyncio.Lock()


async def admission():
    async with one_at_a_time:
        yield


@app.get("/admitted", dependencies=[Depends(admission)])
def with_more_requests_than_threads(tx: Annotated[Transaction, Depends(transaction)]):
    return counter.answer(counter.increment(tx))
