package api

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/tallygate/tallygate/internal/core/inside"
	"github.com/tallygate/tallygate/internal/core/reply"
	"github.com/tallygate/tallygate/internal/core/wire"
	"github.com/tallygate/tallygate/schema"
)

// waitLimit bounds a request's wait for the pipeline.
const waitLimit = 15 * time.Second

func (s *Server) check(w http.ResponseWriter, r *http.Request) error {
	var body wire.CheckJSON
	if err := readJSON(w, r, &body); err != nil {
		return err
	}
	verdict, err := s.Enforcer.Check(r.Context(), body.ToCheck())
	if err != nil {
		return err
	}
	if verdict.Allowed {
		s.allowed.Inc()
	} else {
		s.refused.Inc()
	}
	// Through json.Marshal, the result would be scanned and copied once more.
	data, err := verdict.MarshalJSON()
	if err == nil {
		reply.JSON(w, http.StatusOK, append(data, '\n'))
	}
	return err
}

// Accepted is the answer to a batch of events.
type Accepted struct {
	Accepted int `json:"accepted"`
}

func (s *Server) readEvents(w http.ResponseWriter, r *http.Request) ([]schema.Event, error) {
	body, err := readBody(w, r, maxBody)
	if err != nil {
		return nil, err
	}
	var decoder wire.Decoder
	events, err := decoder.Events(body)
	if err != nil {
		return nil, invalid{err}
	}
	for i := range events {
		if err := wire.CheckOwnMeters(&events[i].Usage, s.mayUse); err != nil {
			return nil, invalid{&wire.BatchError{Index: i, Err: err}}
		}
	}
	return events, nil
}

func (s *Server) emit(w http.ResponseWriter, r *http.Request) error {
	events, err := s.readEvents(w, r)
	if err != nil {
		return err
	}
	err = s.accept(r.Context(), events)
	if len(events) == 1 && errors.As(err, new(*schema.FieldError)) {
		return &wire.BatchError{Err: err}
	}
	if err != nil {
		return err
	}
	return answerWith(w, http.StatusAccepted, Accepted{len(events)})
}

// accept returns once the events are durable.
func (s *Server) accept(ctx context.Context, events []schema.Event) error {
	err := s.Enforcer.Emit(events...)
	if wire.IsAhead(err) {
		// Until the node has the pipeline's time, the fault may be its own clock's, and the sender must try again.
		if !s.Enforcer.Stats().Ready {
			return errors.New("an event is more than a day ahead of this node's clock, which no server has confirmed yet: try again")
		}
		err = s.Enforcer.Emit(events...) // it may have got the time just now
	}
	if err != nil {
		return err
	}
	s.events.Add(float64(len(events)))
	return s.sync(ctx)
}

func (s *Server) sync(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, waitLimit)
	defer cancel()
	return s.Enforcer.Sync(ctx)
}

func (s *Server) renew(w http.ResponseWriter, r *http.Request) error {
	var body struct {
		Admission string `json:"admission"`
		HoldMS    int64  `json:"hold_ms"`
	}
	if err := readJSON(w, r, &body); err != nil {
		return err
	}
	return s.holdMoved(w, r, s.Enforcer.Renew(body.Admission, wire.HoldFor(body.HoldMS)))
}

func (s *Server) cancel(w http.ResponseWriter, r *http.Request) error {
	var body struct {
		Admission string `json:"admission"`
	}
	if err := readJSON(w, r, &body); err != nil {
		return err
	}
	return s.holdMoved(w, r, s.Enforcer.Cancel(body.Admission))
}

func (s *Server) holdMoved(w http.ResponseWriter, r *http.Request, err error) error {
	if err != nil {
		return err
	}
	if err := s.sync(r.Context()); err != nil {
		return err
	}
	return answerWith(w, http.StatusAccepted, Accepted{1})
}

// mayUse reports whether the policy has a rate or a limit for a meter, or has not arrived yet.
func (s *Server) mayUse(meter string) bool {
	p := inside.Policy(s.Enforcer)
	return p.Version == 0 || p.Uses(meter)
}
