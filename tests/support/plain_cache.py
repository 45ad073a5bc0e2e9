"""A Cache in plain Python, as a user would write one. It records what it is asked."""

import itertools
import threading
from collections import OrderedDict

from minilsm.cache import Cache, CacheStats, Priority, SecondaryCache


class PlainCache(Cache):
    def __init__(self, max_entries=20):
        self.max_entries = max_entries
        self.entries = OrderedDict()
        self.looked_up = []
        self.pins = self.hits = 0
        self.ids = itertools.count(1)
        self.lock = threading.Lock()

    def insert(self, key, value, charge, deleter=None, priority=Priority.LOW):
        with self.lock:
            self.entries[key] = value
            if len(self.entries) > self.max_entries:
                self.entries.popitem(last=False)
            self.pins += 1
        return [value]

    def lookup(self, key):
        with self.lock:
            self.looked_up.append(key)
            if key not in self.entries:
                return None
            self.pins += 1
            self.hits += 1
            return [self.entries[key]]

    def value(self, handle):
        return handle[0]

    def release(self, handle, erase_if_last_ref=False):
        handle.pop()  # so a second release raises
        with self.lock:
            self.pins -= 1

    def erase(self, key):
        with self.lock:
            self.entries.pop(key, None)

    def new_id(self):
        return next(self.ids)

    def stats(self):
        return CacheStats(usage=len(self.entries), pinned_usage=self.pins, hits=self.hits)


class PlainTier(SecondaryCache):
    def __init__(self):
        self.entries = {}
        self.lock = threading.Lock()

    def insert(self, key, value, charge):
        with self.lock:
            self.entries[key] = value, charge

    def take(self, key):
        with self.lock:
            return self.entries.pop(key, None)

    def erase(self, key):
        self.take(key)

    def prune(self):
        self.entries.clear()
