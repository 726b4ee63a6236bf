"""The HDF5 format. Only `record` may be imported eagerly: the rest loads h5py."""
