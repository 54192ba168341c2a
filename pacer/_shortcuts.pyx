"""Takes the commonest `bid` and `observe` past the general methods' argument parsing, which costs more than
the pacing. Anything else, every error included, goes on to the general method untouched."""

from cpython.ref cimport PyObject
from libc.float cimport DBL_MAX

from pacer._core cimport Agent, finish_bid, start_bid
from pacer._kernel.ledger cimport can_book

cdef extern from "pacer/_shortcuts.h":
    ctypedef PyObject* (*Method "pacer_method")(PyObject*, PyObject* const*, Py_ssize_t, PyObject*) noexcept
    Method pacer_intercept(object method, Method shortcut)
    PyObject* pacer_float(double number) noexcept
    PyObject* Py_NewRef(PyObject*) noexcept
    PyObject* Py_None
    bint PyFloat_CheckExact(PyObject*) noexcept
    double PyFloat_AS_DOUBLE(PyObject*) noexcept


cdef inline double plain_amount(
    PyObject* agent, PyObject* const* arguments, Py_ssize_t count, PyObject* keywords
) noexcept:
    """The one float given to an agent of its own on a horizon; else -1."""
    if count != 1 or keywords != NULL or not PyFloat_CheckExact(<PyObject*>arguments[0]):
        return -1.0
    if (<Agent>agent).account.timed or (<Agent>agent).account.leased:
        return -1.0
    return PyFloat_AS_DOUBLE(<PyObject*>arguments[0])


cdef PyObject* bid(PyObject* agent, PyObject* const* arguments, Py_ssize_t count, PyObject* keywords) noexcept:
    cdef double value = plain_amount(agent, arguments, count, keywords)
    if not 0.0 <= value <= DBL_MAX or (<Agent>agent).open_bid > 0.0:
        return general_bid(agent, arguments, count, keywords)
    return pacer_float(start_bid(<Agent>agent, value, 0.0, 0.0))


cdef PyObject* observe(PyObject* agent, PyObject* const* arguments, Py_ssize_t count, PyObject* keywords) noexcept:
    cdef double spend = plain_amount(agent, arguments, count, keywords)
    if not (<Agent>agent).awaiting or (spend != 0.0 and not can_book(&(<Agent>agent).account.pacer.ledger, spend)):
        return general_observe(agent, arguments, count, keywords)
    finish_bid(<Agent>agent, spend, -1.0, NULL)
    return Py_NewRef(Py_None)


cdef Method general_bid = pacer_intercept(Agent.bid, bid)
cdef Method general_observe = pacer_intercept(Agent.observe, observe)
