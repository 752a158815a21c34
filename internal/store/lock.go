package store

import (
	"context"
	"time"
)

// Lock is a named lock, shared by every process of the store. It ends with its
// process, however that ends.
type Lock struct {
	release func()
	check   func(context.Context) error
}

// Release gives the lock up.
func (l *Lock) Release() { l.release() }

// Check fails if the lock has been lost, as when a database connection breaks.
func (l *Lock) Check(ctx context.Context) error {
	if l.check == nil {
		return nil
	}
	return l.check(ctx)
}

// TryLock takes a lock, or gives nil if another holds it.
func (s *Store) TryLock(ctx context.Context, name string) (*Lock, error) {
	lock, err := s.engine.tryLock(ctx, name, false)
	return lock, s.engine.explain(err)
}

// Lock waits for a lock until ctx ends.
func (s *Store) Lock(ctx context.Context, name string) (*Lock, error) {
	return s.lock(ctx, name, false)
}

func (s *Store) lock(ctx context.Context, name string, shared bool) (*Lock, error) {
	for pause := time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		lock, err := s.engine.tryLock(ctx, name, shared)
		if err != nil || lock != nil {
			return lock, s.engine.explain(err)
		}
		if err := sleep(ctx, pause); err != nil {
			return nil, err
		}
	}
}

// Held reports whether anyone holds a lock.
func (s *Store) Held(ctx context.Context, name string) (bool, error) {
	lock, err := s.TryLock(ctx, name)
	if lock != nil {
		lock.Release()
	}
	return lock == nil && err == nil, err
}
