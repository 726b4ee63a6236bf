"""Validated descriptions. Each lowers itself to matrices times real functions of time."""
