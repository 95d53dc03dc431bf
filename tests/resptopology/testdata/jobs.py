"""Runs jobs through RQ on the Redis at a port, and prints their results."""
import operator
import sys

from redis import Redis
from rq import Queue, SimpleWorker, Worker

redis = Redis("127.0.0.1", int(sys.argv[1]))
queue = Queue(connection=redis)
first = queue.enqueue(operator.add, 1, 2)
jobs = [first, queue.enqueue(operator.mul, 3, 4, depends_on=first), queue.enqueue(operator.truediv, 1, 0)]
for job in jobs:
    job.get_status()  # it is now cached as queued
SimpleWorker([queue], connection=redis).work(burst=True, logging_level="CRITICAL")
print(*(f"{job.get_status()}={job.result}" for job in jobs), len(Worker.all(connection=redis)))
