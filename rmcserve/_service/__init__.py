"""The HTTP service. One event loop holds all that is live; what takes time is done by processes or threads.

server, settings       start and stop; options and limits
app, routes, page      the routes, with `schemas` for OpenAPI and `faults` for errors
guards                 Host, Origin and the token
jobs                   accepts, finds and ends jobs
runs, feeds            sees an unfinished job through; its latest events
scheduler              which workers may run, and which are paused
processes, worker      the two ends of a worker process, which exchange `messages`
database, store        SQLite and the queries on jobs, with `migrations` for the schema
intake                 in a worker: from a body to a problem within the limits
uploads                data files
logs, metrics          for the operator
"""
