/* What `_shortcuts.pyx` needs of CPython that Cython does not declare. */
#ifndef PACER_SHORTCUTS_H
#define PACER_SHORTCUTS_H

#include <Python.h>

typedef PyObject *(*pacer_method)(PyObject *, PyObject *const *, Py_ssize_t, PyObject *);

/* Sends a compiled method's calls to `shortcut`, and returns the function that took them before. Returns NULL,
 * and changes nothing, if the method is not called in the way expected. */
static pacer_method pacer_intercept(PyObject *method, pacer_method shortcut) {
    if (!Py_IS_TYPE(method, &PyMethodDescr_Type)) return NULL;
    PyMethodDef *definition = ((PyMethodDescrObject *)method)->d_method;
    if (definition->ml_flags != (METH_FASTCALL | METH_KEYWORDS)) return NULL;
    pacer_method general = (pacer_method)(void (*)(void))definition->ml_meth;
    definition->ml_meth = (PyCFunction)(void (*)(void))shortcut;
    return general;
}

/* A new reference to a float. Making and freeing one costs a third of a bid, so one that only this function
 * still holds is used again, as CPython's `zip` does with its tuple. There are two because a caller usually
 * keeps its last bid until it has the next. */
static inline PyObject *pacer_float(double number) {
    static PyObject *kept[2];
    static int oldest;
    for (int index = 0; index < 2; index++) {
        if (kept[index] != NULL && Py_REFCNT(kept[index]) == 1) {
            ((PyFloatObject *)kept[index])->ob_fval = number;
            return Py_NewRef(kept[index]);
        }
    }
    PyObject *made = PyFloat_FromDouble(number);
    if (made != NULL) {
        oldest ^= 1;
        Py_XSETREF(kept[oldest], Py_NewRef(made));
    }
    return made;
}

#endif
